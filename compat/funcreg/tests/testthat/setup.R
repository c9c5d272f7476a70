# The folder's name holds what a shell would act on.
folder <- file.path(tempdir(), "a study's $(files); `here` & more")
dir.create(folder)
python <- funcreg_python()
if (length(python) == 1) python <- file.path(dirname(normalizePath(python)), "python")
stopifnot(system2(python[1], shQuote(c("-P", "direct.py", folder))) == 0)

# An array that direct.py wrote.
direct <- function(name) {
  cells <- as.matrix(read.table(file.path(folder, paste0(name, ".txt"))))
  indices <- cells[, -ncol(cells), drop = FALSE]
  values <- array(NA_real_, unname(apply(indices, 2, max)))
  values[indices] <- cells[, ncol(cells)]
  if (ncol(indices) == 1) as.vector(values) else values
}

expect_as_python <- function(values, name) expect_equal(unname(values), direct(name), tolerance = 1e-10)

stages <- c("mild", "moderate", "advanced")
study <- transform(
  read.csv(file.path(folder, "table.csv"), colClasses = c(id = "character")),
  site = factor(site, c("west", "east")),
  stage = ordered(stage, stages),
  grade = ordered(grade, stages),
  adhd = factor(adhd, c("control", "case"))
)
scans <- direct("scans")
ridge <- funcreg_object("SmoothRidge", lam = c(1, 0.1), smoothness = 0, standardize = "pooled")

expect_refusal <- function(code, words) expect_error(code, words, class = "funcreg_input_error")
expect_at_edge <- function(code) expect_warning(code, "in its grid", class = "funcreg_warning")
expect_left_out <- function(code) expect_warning(code, "age is missing in 1", class = "funcreg_warning")
