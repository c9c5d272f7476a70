# The two front doors.

funcreg <- function(formula, data = NULL, images = NULL, family = NULL, ..., weights = NULL, groups = NULL,
                    keep_data = TRUE) {
  refuse_glm_arguments(...names())
  by_row <- list(weights = substitute(weights), groups = substitute(groups))
  study <- as_study(formula, data, images, family, list(...), by_row, parent.frame(), keep_data)
  reply <- ask("fit", study$request)
  as_fit(reply$value, reply, study$model, match.call())
}

funcreg_analyze <- function(formula, data = NULL, images = NULL, family = NULL, ..., weights = NULL, groups = NULL,
                            keep_data = TRUE) {
  refuse_glm_arguments(...names())
  by_row <- list(weights = substitute(weights), groups = substitute(groups))
  study <- as_study(formula, data, images, family, list(...), by_row, parent.frame(), keep_data)
  study$request$options[["term"]] <- python_terms(study$request$options[["term"]], study$model$term_names)
  reply <- ask("analyze", study$request)
  analysis <- reply$value
  analysis$fit <- as_fit(analysis$fit, reply, study$model, match.call())
  for (name in intersect(c("test", "confounding", "accuracy"), names(analysis))) {
    analysis[name] <- list(as_result(analysis[[name]], reply$report))
  }
  if (!is.null(analysis[["tests"]])) {
    analysis$tests <- lapply(analysis$tests, as_result, reply$report)
    known <- c(inverse(study$model$term_names), inverse(analysis$fit$recipe$columns))
    names(analysis$tests) <- translated(as.character(names(analysis$tests)), known)
  }
  analysis$text <- with_notes(analysis$text, study$model$notes)
  analysis <- as_result(analysis, reply$report)
  structure(analysis, class = c("funcreg_analysis", class(analysis)))
}

# Before they are evaluated, which would fail on a column's name.
refuse_glm_arguments <- function(names) {
  remedies <- c(
    subset = "Take those rows of the data and of the images first.",
    offset = "Write offset() in the formula.",
    na.action = "Rows with a missing value are always left out, with a warning.",
    contrasts = "Write C(x, contr.sum) in the formula, or set contrasts(x)."
  )
  for (name in intersect(names, names(remedies))) refuse("There is no argument ", name, ". ", remedies[[name]])
}

as_study <- function(formula, data, images, family, options, by_row, caller, keep_data) {
  check_flag(keep_data, "keep_data")
  model <- translate(formula, data)
  if (!length(model$images)) {
    refuse("The formula has no image. Mark one with img(), as in y ~ age + img(scan) or img(scan) ~ age.")
  }
  options <- as_options(options)
  options[["images"]] <- as_images(images, model$images, model$rows, model$env)
  options[["family"]] <- as_family(family)
  options[["unpenalized"]] <- python_terms(options[["unpenalized"]], model$term_names)
  for (name in names(by_row)) options[[name]] <- row_argument(by_row[[name]], model$rows, caller, name)
  if (!is.null(model$trials)) options <- with_trials(options, model)
  for (note in model$notes) inform(note)
  table <- as_table(model$table, model$rows$names)
  request <- list(formula = model$text, data = table, options = dict(options), keep_data = keep_data)
  list(model = model, request = request)
}

# As glm() reads cbind(successes, failures): a proportion, weighted by the number of trials.
with_trials <- function(options, model) {
  if (!is_binomial(options[["family"]])) {
    refuse("A response of two columns holds successes and failures, and needs family = binomial().")
  }
  weights <- options[["weights"]]
  if (is.character(weights) && length(weights) == 1) weights <- model$rows$columns[[weights]]
  if (!is.null(options[["weights"]]) && (!is.numeric(weights) || length(weights) != length(model$trials))) {
    refuse("With successes and failures as the response, weights must be a number for each row.")
  }
  options[["weights"]] <- model$trials * if (is.null(weights)) 1 else weights
  options
}

# `x`, with each name that `names` has replaced by its entry there.
translated <- function(x, names) {
  at <- match(x, names(names))
  replace(x, !is.na(at), names[at[!is.na(at)]])
}

inverse <- function(names) stats::setNames(as.character(names(names)), names)

python_terms <- function(terms, names) {
  if (is.character(terms)) gsub("^`([^`]*)`$", "\\1", translated(terms, names)) else terms
}

with_notes <- function(text, notes) {
  paste(c(text, if (length(notes)) c("", "In R", strwrap(notes, 100, indent = 2, exdent = 4))), collapse = "\n")
}

as_fit <- function(fit, files, model, call) {
  fit$rows <- as.integer(fit$rows)
  fit$nobs <- as.integer(fit$nobs)
  names <- design_names(model, fit$rows, fit$design, fit$design_names)
  fit$coefficients <- renamed(fit$coefficients, names, fit$column_of)
  fit$is_image_response <- model$variables[[1]]$role == "image"
  if (fit$is_image_response) {
    fit$maps <- renamed(fit$maps, names, fit$column_of)
    for (kind in intersect(c("se", "t"), names(fit$other_maps))) {
      fit$other_maps[[kind]] <- renamed(fit$other_maps[[kind]], names, fit$column_of)
    }
  }
  fit["fitted.values"] <- list(as_prediction(fit$fitted.values, model$rows$names[fit$rows]))
  fit$notes <- c(fit$notes, model$notes)
  fit$text <- with_notes(fit$text, model$notes)
  fit$recipe <- list(needed = model$needed, computed = model$recipes, images = model$images,
                     path_patterns = fit$path_patterns, columns = inverse(names), terms = model$term_names)
  fit[c("design", "design_names", "column_of", "path_patterns")] <- NULL
  saved <- list(formula = model$formula, call = call, saved_model = files$model, saved_training = files$training)
  structure(c(fit, saved), class = "funcreg")
}

# A vector or matrix by row name.
as_prediction <- function(x, row_names) {
  if (is.data.frame(x)) x <- as.matrix(x)
  if (!length(row_names) || is.null(x)) return(if (is.matrix(x)) `rownames<-`(x, NULL) else unname(x))
  if (is.null(dim(x))) names(x) <- row_names else rownames(x) <- row_names
  x
}

# A test, an analysis of confounding, an evaluation or a whole analysis.
as_result <- function(x, report) {
  if (is.null(x)) return(NULL)
  for (name in intersect(c("adjusted", "unadjusted"), names(x))) x[[name]] <- as_result(x[[name]], report)
  structure(c(x, list(report = report)), class = "funcreg_result")
}
