"""The tools around the plugin: dials.ice_report and dials_gmodel.compare."""
