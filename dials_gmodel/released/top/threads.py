from dials_gmodel.released import alias

alias("dials_gmodel.threads")
