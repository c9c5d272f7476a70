# Maps, tests and files from a fit.

fit_of <- function(x) {
  if (inherits(x, "funcreg_analysis")) x <- x$fit
  if (!inherits(x, "funcreg")) refuse("Give the result of funcreg() or funcreg_analyze().")
  x
}

funcreg_maps <- function(fit, kind = "map") {
  fit <- fit_of(fit)
  maps <- c(list(map = fit$maps), fit$other_maps)
  check_choice(kind, names(maps), "For this fit, kind")
  maps[[kind]]
}

funcreg_regions <- function(fit, map = NULL, ...) {
  fit <- fit_of(fit)
  options <- c(list(name = python_maps(fit, map)), as_options(list(...)))
  ask("regions", list(options = options), fit$saved_model)$value
}

funcreg_test <- function(fit, n_permutations = 999, ...) {
  follow_up(fit, "permutation_test", list(n_permutations = n_permutations, ...))
}

funcreg_confounding <- function(fit, n_permutations = 999, ...) {
  follow_up(fit, "confounding", list(n_permutations = n_permutations, ...))
}

funcreg_evaluate <- function(fit, ...) {
  if (any(c("data", "newdata", "images") %in% ...names())) {
    refuse("funcreg_evaluate() cross-validates the fit's own rows. For new rows, use predict().")
  }
  follow_up(fit, "evaluate", list(...))
}

follow_up <- function(fit, name, options) {
  fit <- fit_of(fit)
  if (is.null(fit$saved_training)) refuse("This fit did not keep its data. Fit it again with keep_data = TRUE.")
  options <- as_options(options)
  options[["term"]] <- python_terms(options[["term"]], c(fit$recipe$terms, fit$recipe$columns))
  if (!is.null(names(options[["contrast"]]))) {
    names(options$contrast) <- translated(names(options$contrast), fit$recipe$columns)
  }
  request <- list(name = name, options = dict(options[names(options) != "atlas"]), atlas = options[["atlas"]])
  reply <- ask("follow_up", request, fit$saved_training)
  as_result(reply$value, reply$report)
}

funcreg_report <- function(x, path, atlas = NULL, overwrite = FALSE) {
  check_text(path, "path")
  check_flag(overwrite, "overwrite")
  if (dir.exists(path)) refuse(path, " is a folder. Give the name of a file.")
  if (file.exists(path) && !overwrite) refuse(path, " exists. Give overwrite = TRUE to replace it.")
  if (!dir.exists(dirname(path))) refuse("There is no folder ", dirname(path), ". Make it first.")
  if (inherits(x, "funcreg_result") && !is.null(x[["report"]])) {
    if (!is.null(atlas)) refuse("This report was made with its analysis. Give the atlas there.")
    page <- x[["report"]]
  } else {
    page <- ask("report", list(atlas = as_options(list(atlas = atlas))$atlas), fit_of(x)$saved_model)$report
  }
  write_bytes(page, file.path(normalizePath(dirname(path)), basename(path)))
  invisible(path)
}

funcreg_write <- function(fit, map, path, image = NULL, overwrite = FALSE) {
  check_text(path, "path")
  check_flag(overwrite, "overwrite")
  if (!is.numeric(map) && !is.logical(map)) refuse("map must be an array, such as funcreg_maps(fit)[[1]].")
  request <- list(values = map, path = path.expand(path), image = image, overwrite = overwrite)
  invisible(ask("write", request, fit_of(fit)$saved_model)$value)
}
