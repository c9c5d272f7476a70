# An R formula and its data, as the text and the table that Python gets.

translate <- function(formula, data) {
  if (is.character(formula) && length(formula) == 1) formula <- stats::as.formula(formula, env = globalenv())
  if (!inherits(formula, "formula") || length(formula) != 3) {
    refuse("formula must have a response and terms, as in y ~ age + img(scan) or img(scan) ~ age.")
  }
  check_powers(formula[[3]])
  env <- if (is.null(environment(formula))) globalenv() else environment(formula)
  rows <- as_rows(data, setdiff(symbols_of(formula), "."), env)
  images <- images_of(formula)
  others <- rows$columns[setdiff(names(rows$columns), images)]
  terms <- tryCatch(stats::terms(formula, data = as_dot(others)), error = function(error) {
    refuse("Cannot read the formula: ", conditionMessage(error), ".")
  })
  expressions <- as.list(attr(terms, "variables"))[-1]
  factors <- matrix(attr(terms, "factors") > 0, length(expressions))
  roles <- vapply(seq_along(expressions), function(at) {
    is_used <- at == 1 || any(factors[at, ]) || at %in% attr(terms, "offset")
    if (is_used) role_of(expressions[[at]], at == 1) else "unused"
  }, "")
  if (any(factors[1, ])) refuse(text_of(formula[[2]]), " is both the response and a term. Remove it from the right.")

  computed <- expressions[roles %in% c("outcome", "covariate", "offset", "strata")]
  columns <- with_environment(rows, unique(unlist(lapply(computed, symbols_of))))
  columns <- with_factors(columns, computed)
  model <- list(terms = terms, env = rows$env, columns = columns, table = columns, rows = rows, images = images,
                recipes = list(), notes = character())
  for (at in seq_along(expressions)) model <- add_variable(model, expressions[[at]], roles[at])

  texts <- vapply(model$variables, `[[`, "", "text")
  right <- vapply(seq_len(ncol(factors)), function(term) paste(texts[factors[, term]], collapse = ":"), "")
  model$term_names <- stats::setNames(right, attr(terms, "term.labels"))
  model$is_covariate <- colSums(factors[roles != "covariate", , drop = FALSE]) == 0
  right <- c(if (!attr(terms, "intercept")) "0" else if (!length(right)) "1", right, texts[roles == "offset"])
  model$text <- paste(texts[1], "~", paste(right, collapse = " + "))
  model$formula <- structure(call("~", terms[[2]], terms[[3]]), class = "formula", .Environment = globalenv())
  model
}

# terms() needs only the names of what a dot stands for.
as_dot <- function(columns) {
  if (length(columns)) structure(lapply(columns, function(x) 0), class = "data.frame", row.names = 1L)
}

# R would quietly fit age for age^2.
check_powers <- function(x) {
  if (!head_of(x) %in% c("+", "-", "*", "/", ":", "^", "(", "%in%")) return()
  if (head_of(x) == "^" && head_of(x[[2]]) != "(" && !identical(x[[2]], quote(.))) {
    refuse("Outside I(), ^ crosses terms, as in (a + b)^2. For a power, write I(", text_of(x), ").")
  }
  for (part in arguments_of(x)) check_powers(part)
}

images_of <- function(x) {
  if (!is.call(x)) return(character())
  if (head_of(x) != "img") return(unique(as.character(unlist(lapply(arguments_of(x), images_of)))))
  if (length(x) != 2 || !(is.symbol(x[[2]]) || is.character(x[[2]]))) {
    refuse(text_of(x), " is not supported. Put a name in img(), and give its images as images = list(name = ...).")
  }
  as.character(x[[2]])
}

role_of <- function(x, is_response) {
  name <- head_of(x)
  if (name == "img") return("image")
  if (length(images_of(x))) {
    refuse(text_of(x), " is not supported. An image is a term of its own, or the response; transform it beforehand.")
  }
  if (is_response) return("outcome")
  if (name %in% c("cluster", "frailty", "tt", "pspline", "ridge", "Error", "s", "te")) {
    refuse(name, "() is not supported. For rows that are not independent give groups, and for a curve write ns().")
  }
  if (name == "offset" && !is.symbol(x[[1]])) refuse("Write offset() without stats::, which makes it a covariate in R.")
  switch(name, offset = "offset", strata = "strata", "|" = , "||" = "random", "covariate")
}

# With the variables of the formula's environment that have a value for each row.
with_environment <- function(rows, symbols) {
  columns <- rows$columns
  repeated <- intersect(symbols, names(columns)[duplicated(names(columns))])
  if (length(repeated)) refuse("The data have several columns named ", quoted(repeated), ". Rename all but one.")
  for (name in setdiff(symbols, names(columns))) {
    value <- get0(name, rows$env)
    if (!is.null(value) && is.atomic(value) && NROW(value) == length(rows$names)) columns[[name]] <- as_column(value)
  }
  columns
}

# Text that is used as a factor gets R's order of levels. Text that holds numbers is left for Python to question.
with_factors <- function(columns, expressions) {
  for (x in expressions) {
    is_factor <- head_of(x) %in% c("factor", "as.factor", "C", "relevel", "interaction")
    for (part in Filter(is.symbol, if (is_factor) arguments_of(x) else list(x))) {
      value <- columns[[as.character(part)]]
      if (is.character(value) && is_plain(value) && (is_factor || all(is.na(suppressWarnings(as.numeric(value)))))) {
        columns[[as.character(part)]] <- factor(value)
      }
    }
  }
  columns
}

# Appends the variable, with its text for Python, and any columns that R computed for it.
add_variable <- function(model, x, role) {
  label <- paste(deparse(x, width.cutoff = 500L, backtick = is.call(x)), collapse = " ")
  variable <- list(expression = x, label = label, role = role, text = "")
  if (role == "image") {
    variable$text <- sprintf("img(%s)", backticked(as.character(x[[2]])))
  } else if (role == "random") {
    variable$text <- sprintf("(%s)", text_of(x))
  } else if (role %in% c("offset", "strata")) {
    texts <- character()
    for (part in arguments_of(x)) {
      inner <- add_operand(model, part, role)
      model <- inner$model
      texts <- c(texts, inner$text)
    }
    variable$text <- sprintf("%s(%s)", role, paste(texts, collapse = ", "))
  } else if (role != "unused") {
    inner <- add_operand(model, x, role)
    model <- inner$model
    variable$text <- inner$text
    if (inner$is_computed) variable$value <- inner$value
    if (role == "covariate" && (is.factor(inner$value) || is_plain(inner$value) && !is.numeric(inner$value))) {
      variable$coding <- coding_of(inner$value, label)
      if (inner$is_computed || head_of(x) != "C") variable$text <- coded_text(inner$text, variable$coding)
      if (isTRUE(variable$coding$is_replaced)) {
        model$notes <- c(model$notes, paste0(
          label, " is an ordered factor. Its levels are compared with ", quoted(variable$coding$base),
          " (treatment contrasts), where R's default is polynomial contrasts."
        ))
      }
    }
  }
  model$variables <- c(model$variables, list(variable))
  model
}

add_operand <- function(model, x, role) {
  used <- model$columns[intersect(symbols_of(x), names(model$columns))]
  if (is.symbol(x) && !length(used)) refuse_absent(as.character(x), model)
  shared <- portable(x, model$columns, model$env)
  if (is.null(shared) || !length(used)) return(add_computed(model, x, role))
  text <- if (is.symbol(shared)) backticked(as.character(shared)) else text_of(shared)
  if (head_of(shared) %in% operators) text <- sprintf("I(%s)", text)
  complete <- which(do.call(stats::complete.cases, unname(used)))
  value <- if (role == "covariate" && length(complete)) compute_on(x, model$columns, complete, model$env)
  if (role != "outcome") model$needed <- union(model$needed, names(used))
  list(model = model, text = text, value = as_column(value), is_computed = FALSE)
}

refuse_absent <- function(name, model) {
  value <- get0(name, model$env)
  if (!is.null(value) && !is.function(value)) {
    refuse(quoted(name), " is not a column of the data, nor a vector with a value for each of its ",
           length(model$rows$names), " rows.")
  }
  known <- names(model$columns)
  near <- known[utils::adist(name, known, ignore.case = TRUE) <= 2]
  refuse("The data have no column ", quoted(name), ".", if (length(near)) paste0(" Did you mean ", quoted(near), "?"))
}

add_computed <- function(model, x, role) {
  label <- gsub("[`\\\\]", "", text_of(x))
  value <- compute(x, model$columns, model$env)
  if (NROW(value) != length(model$rows$names)) {
    refuse(label, " has ", NROW(value), " values, and the data have ", length(model$rows$names), " rows.")
  }
  rule <- stats::makepredictcall(value, x)
  value <- as_column(value)
  if (role == "outcome" && length(dim(value)) == 2) return(add_outcome(model, value, label))
  columns <- as_columns(value, label)
  if (length(columns) > 1 && role != "covariate") refuse(label, " has several columns, and ", role, "() takes one.")
  taken <- setdiff(names(model$table), if (is.symbol(x)) as.character(x))
  names(columns) <- utils::tail(make.unique(c(taken, gsub("`", "", names(columns)))), length(columns))
  model$table[names(columns)] <- columns
  if (role != "outcome") {
    used <- model$columns[intersect(symbols_of(rule), names(model$columns))]
    model$needed <- union(model$needed, names(used))
    is_usable <- is_rowwise(rule, value, model$columns, model$env)
    model$recipes <- c(model$recipes, list(list(
      label = label, names = names(columns), rule = if (is_usable) rule, value = take_rows(value, 0),
      columns = lapply(used, take_rows, 0), captured = if (is_usable) captured_by(rule, model$columns, model$env)
    )))
  }
  text <- paste(backticked(names(columns)), collapse = " + ")
  if (length(columns) > 1) text <- sprintf("(%s)", text)
  list(model = model, text = text, value = value, is_computed = TRUE)
}

# A Surv object, or the successes and failures of cbind().
add_outcome <- function(model, value, label) {
  if (inherits(value, "Surv")) {
    if (!identical(attr(value, "type"), "right")) {
      refuse(label, " is not right-censored. Late entry, intervals and competing risks are not supported.")
    }
    columns <- list(time = unclass(value)[, 1], event = unclass(value)[, 2] == 1)
    form <- "Surv(%s)"
  } else {
    if (ncol(value) != 2 || !is.numeric(value) || any(value < 0, na.rm = TRUE)) {
      refuse("The response ", label, " must be one column, or two of successes and failures. For an image, ",
             "write img().")
    }
    model$trials <- unname(value[, 1] + value[, 2])
    columns <- list(proportion = ifelse(model$trials == 0, 0, value[, 1] / model$trials))
    form <- "%s"
  }
  names(columns) <- utils::tail(make.unique(c(names(model$table), names(columns))), length(columns))
  model$table[names(columns)] <- columns
  list(model = model, text = sprintf(form, paste(names(columns), collapse = ", ")), is_computed = TRUE)
}
