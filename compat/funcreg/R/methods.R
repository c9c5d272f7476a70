# R's usual generics.

print.funcreg <- function(x, digits = max(3L, getOption("digits") - 3L), ...) {
  left_out <- if (nrow(x$excluded)) paste0(", ", nrow(x$excluded), " left out")
  shapes <- vapply(x$maps, function(map) paste(if (is.null(dim(map))) length(map) else dim(map), collapse = " x "), "")
  cat(text_of(x$formula[[2]]), " ~ ", text_of(x$formula[[3]]), "\n", sep = "")
  cat(x$method, "; ", x$family, "; ", x$nobs, " rows", left_out, "\n", sep = "")
  cat("Maps: ", paste0(names(shapes), " (", shapes, ")", collapse = ", "), "\n", sep = "")
  if (length(x$coefficients)) {
    cat("\nCoefficients:\n")
    print(x$coefficients, digits = digits)
  }
  if (length(x$warnings)) cat("\nThe fit gave warnings, which summary() repeats.\n")
  invisible(x)
}

summary.funcreg <- function(object, ...) {
  structure(object[c("text", "coefficients", "tuning", "nobs", "warnings", "notes")], class = "funcreg_result")
}

print.funcreg_result <- function(x, ...) {
  writeLines(x$text)
  if (grepl("peak index", x$text, fixed = TRUE)) {
    cat("\nA peak index above counts from 0. In the data frames of regions it counts from 1.\n")
  }
  invisible(x)
}

summary.funcreg_result <- function(object, ...) object

coef.funcreg <- function(object, ...) if (object$is_image_response) object$maps else object$coefficients

nobs.funcreg <- function(object, ...) object$nobs

fitted.funcreg <- function(object, ...) {
  if (object$is_image_response) refuse("A fit does not keep its fitted images. Use predict() with the data.")
  object$fitted.values
}

predict.funcreg <- function(object, newdata = NULL, images = NULL, type = "response", times = NULL, ...) {
  refuse_extras("predict.funcreg", ...)
  check_choice(type, c("response", "link", "class", "survival"), "type")
  if (!is.null(times) && type != "survival") refuse("times needs type = \"survival\".")
  if (is.null(newdata) && is.null(images)) {
    if (type != "response") refuse("type = \"", type, "\" needs newdata, which may be the data of the fit.")
    return(fitted(object))
  }
  recipe <- object$recipe
  rows <- as_rows(newdata, recipe$needed, emptyenv(), "newdata")
  sources <- NULL
  if (!object$is_image_response) {
    sources <- as_images(images, recipe$images, rows, rows$env)
    sources <- c(sources, recipe$path_patterns[setdiff(names(recipe$path_patterns), c(names(sources), names(newdata)))])
  }
  request <- list(data = new_table(recipe, rows), images = if (length(sources)) sources, kind = type, times = times)
  predicted <- ask("predict", request, object$saved_model)$value
  if (type == "class" && !object$is_image_response) predicted <- as_classes(predicted, object)
  as_prediction(predicted, rows$names)
}

# Python spells truth values its own way.
as_classes <- function(values, fit) {
  if (setequal(fit$classes, c("False", "True"))) return(as.logical(values))
  if (is.numeric(values)) values else factor(unname(values), fit$classes, ordered = startsWith(fit$family, "ordinal"))
}

plot.funcreg <- function(x, maps = NULL, ...) {
  refuse_extras("plot.funcreg", ...)
  names <- as.list(python_maps(x, unname(maps)))
  picture <- grDevices::as.raster(ask("plot", list(names = names), x$saved_model)$value)
  before <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(before))
  graphics::plot.new()
  graphics::plot.window(c(0, ncol(picture)), c(0, nrow(picture)), asp = 1, xaxs = "i", yaxs = "i")
  graphics::rasterImage(picture, 0, 0, ncol(picture), nrow(picture))
  invisible(picture)
}

python_maps <- function(fit, names) {
  if (fit$is_image_response && is.character(names)) translated(names, fit$recipe$columns) else names
}

coef.funcreg_analysis <- function(object, ...) coef(object$fit, ...)

fitted.funcreg_analysis <- function(object, ...) fitted(object$fit, ...)

nobs.funcreg_analysis <- function(object, ...) nobs(object$fit, ...)

predict.funcreg_analysis <- function(object, ...) predict(object$fit, ...)

plot.funcreg_analysis <- function(x, ...) plot(x$fit, ...)
