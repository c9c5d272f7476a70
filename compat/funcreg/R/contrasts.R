# How factors are coded, and R's names for the columns of the design.

# The contrasts that R would use, if funcreg has them: treatment ones against `base`, or sums. For the polynomial
# contrasts that an ordered factor has by default, funcreg uses treatment ones.
coding_of <- function(value, label) {
  if (!is.factor(value)) value <- factor(value)
  own <- attr(value, "contrasts")
  used <- levels(droplevels(value))
  first <- list(kind = "treatment", base = used[1], used = used)
  if (length(used) < 2) return(first)
  if (is.null(own) && is.ordered(value) && getOption("contrasts")[[2]] == "contr.poly") {
    return(c(first, is_replaced = TRUE))
  }
  if (!is.matrix(own)) value <- structure(droplevels(value), contrasts = own)
  given <- unname(stats::contrasts(value))
  is_given <- function(expected) identical(dim(given), dim(expected)) && all(given == expected)
  if (is_given(stats::contr.sum(nlevels(value)))) return(list(kind = "sum", used = used))
  for (base in which(levels(value) %in% used)) {
    if (is_given(stats::contr.treatment(nlevels(value), base))) {
      return(list(kind = "treatment", base = levels(value)[base], used = used))
    }
  }
  refuse("The contrasts of ", label, " are not supported. Use contr.treatment, contr.SAS or contr.sum; or put their ",
         "columns in a matrix, as model.matrix() gives them, and use that as the covariate.")
}

coded_text <- function(text, coding) {
  if (coding$kind == "sum") return(sprintf("C(%s, contr.sum)", text))
  base <- match(coding$base, coding$used)
  if (is.na(base) || base == 1) text else sprintf("C(%s, contr.treatment, base = %d)", text, base)
}

with_coding <- function(value, coding) {
  own <- attr(value, "contrasts")
  value <- factor(value, exclude = NULL)
  levels <- levels(value)
  attr(value, "contrasts") <- if (is.matrix(own) && nrow(own) == length(levels)) {
    own
  } else if (coding$kind == "sum") {
    structure(stats::contr.sum(levels), dimnames = NULL)
  } else {
    stats::contr.treatment(levels, match(coding$base, levels, nomatch = 1))
  }
  value
}

# R's model matrix on the rows that were used, without the images and strata.
r_design <- function(model, rows) {
  terms <- model$terms
  frame <- lapply(model$variables, function(variable) {
    if (variable$role != "covariate") return(numeric(length(rows)))
    value <- if (is.null(variable$value)) {
      compute_on(variable$expression, model$columns, rows, model$env)
    } else {
      take_rows(variable$value, rows)
    }
    if (is.null(variable$coding)) value else with_coding(value, variable$coding)
  })
  names(frame) <- vapply(model$variables, `[[`, "", "label")
  frame <- structure(frame, class = "data.frame", row.names = seq_along(rows), terms = terms)
  design <- stats::model.matrix(terms, frame)
  design[, attr(design, "assign") %in% c(0, which(model$is_covariate)), drop = FALSE]
}

# R's name for each of Python's columns, in R's order. They are matched by their values. A coefficient's meaning
# depends on the other columns too, so either all get R's names or none does.
design_names <- function(model, rows, design, names) {
  if (!length(names)) return(stats::setNames(character(), character()))
  ours <- tryCatch(r_design(model, rows), error = function(error) NULL)
  if (identical(dim(ours), dim(design))) {
    positions <- apply(ours, 2, function(column) {
      close <- which(colSums(abs(design - column) > 1e-8 * max(abs(column))) == 0)
      if (length(close) == 1) close else NA
    })
    if (!anyNA(positions) && !anyDuplicated(positions) && !anyDuplicated(colnames(ours))) {
      return(stats::setNames(colnames(ours), names[positions]))
    }
  }
  caution("The covariates' columns are not those of R's model.matrix(), as happens when R's are aliased or text is ",
          "read as numbers. So the coefficients keep funcreg's names, which say how each was coded.")
  stats::setNames(replace(names, names == "Intercept", "(Intercept)"), names)
}

# `column_of` gives each coefficient's column of the design; a class's name may follow it. Thresholds have none.
renamed <- function(values, names, column_of) {
  columns <- vapply(names(values), function(name) c(column_of[[name]], NA_character_)[1], "")
  at <- match(columns, names(names))
  known <- !is.na(at)
  names(values)[known] <- paste0(names[at[known]], substring(names(values)[known], nchar(columns[known]) + 1))
  values[order(at)]
}
