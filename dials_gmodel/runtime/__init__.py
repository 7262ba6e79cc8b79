"""What every layer uses: compiling and its cache, threads, logs, files and errors."""
