# Finding the Python package, and asking it one thing.

# As in the Python package's cli/bridge.
protocol <- 1L

# Without -P, Python would import from R's working folder.
as_module <- c("-P", "-m", "funcreg")

funcreg_python <- function() {
  named <- getOption("funcreg.python", Sys.getenv("FUNCREG_PYTHON"))
  if (identical(named, "")) {
    candidates <- list(
      unname(Sys.which("funcreg")),
      c(unname(Sys.which("python3")), as_module),
      c(unname(Sys.which("python")), as_module)
    )
    cause <- "No Python with the package funcreg is on the PATH"
  } else {
    check_text(named, "The option funcreg.python")
    candidates <- list(c(path.expand(named), as_module))
    cause <- paste(quoted(named), "is not a Python with the package funcreg")
  }
  for (command in candidates) {
    if (nzchar(command[1]) && run(command, c("bridge", "--help"), output = FALSE) == 0) return(command)
  }
  remedy <- "; name one with options(funcreg.python = \"/path/to/.venv/bin/python\") or the variable FUNCREG_PYTHON."
  stop(condition(paste0(cause, remedy), c("funcreg_python_error", "funcreg_error", "error")))
}

# system2 quotes the program itself. Nothing of the user's but that path and the temporary folder reaches the shell.
run <- function(command, arguments, output) {
  suppressWarnings(system2(command[1], shQuote(c(command[-1], arguments)), stdout = output, stderr = output))
}

# Gives the reply's value, and the content of the files that Python wrote beside it.
ask <- function(action, arguments, model = NULL) {
  request <- list(protocol = protocol, action = action, arguments = encode(arguments))
  command <- funcreg_python()
  folder <- tempfile("funcreg", tempdir(check = TRUE))
  dir.create(folder, mode = "0700")
  on.exit(unlink(folder, recursive = TRUE, expand = FALSE))
  inside <- function(name) file.path(folder, name)
  saveRDS(request, inside("request.rds"), compress = FALSE, version = 2)
  if (!is.null(model)) write_bytes(model, inside("given.funcreg"))

  status <- run(command, c("bridge", folder), output = "")
  if (status != 0 || !file.exists(inside("reply.rds"))) {
    cause <- if (status %in% c(2, 130)) "It was interrupted." else "If it gave no reason, memory may have run out."
    stop(condition(paste0("Python stopped with status ", status, ". ", cause), c("funcreg_error", "error")))
  }
  reply <- decode(readRDS(inside("reply.rds")))
  for (one in reply$warnings) warning(condition(one$message, c(one$classes, "warning")))
  if (!is.null(failure <- reply$error)) {
    stop(condition(failure$message, c(failure$classes, "funcreg_error", "error"), traceback = failure$traceback))
  }
  files <- c(model = "model.funcreg", training = "training.funcreg", report = "report.html")
  c(list(value = reply$value), lapply(files, function(name) read_bytes(inside(name))))
}

read_bytes <- function(path) {
  if (file.exists(path)) readBin(path, "raw", file.size(path))
}

# In pieces, as writeBin takes under 2 GiB at a time.
write_bytes <- function(bytes, path) {
  connection <- file(path, "wb", raw = TRUE)
  on.exit(close(connection))
  piece <- 2^26
  for (start in seq(1, length(bytes), by = piece)) {
    writeBin(bytes[start:min(start + piece - 1, length(bytes))], connection)
  }
}
