# Errors, warnings and messages, with classes that a handler can name.

condition <- function(message, classes, ...) {
  structure(list(message = message, call = NULL, ...), class = c(classes, "condition"))
}

refuse <- function(...) {
  stop(condition(paste0(...), c("funcreg_input_error", "funcreg_error", "error")))
}

caution <- function(...) {
  warning(condition(paste0(...), c("funcreg_warning", "warning")))
}

inform <- function(text) {
  message(condition(paste0(text, "\n"), c("funcreg_message", "message")))
}

quoted <- function(x) paste0("'", x, "'", collapse = ", ")

# R's own habit is to ignore a misspelt argument of a method.
refuse_extras <- function(what, ...) {
  if (...length()) {
    given <- names(substitute(list(...)))[-1]
    refuse(what, " does not take ", if (any(nzchar(given))) quoted(given[nzchar(given)]) else "so many arguments",
           ". See ?", what, ".")
  }
}

check_flag <- function(x, name) {
  if (!isTRUE(x) && !isFALSE(x)) refuse(name, " must be TRUE or FALSE.")
}

check_text <- function(x, name) {
  if (!is.character(x) || length(x) != 1 || is.na(x) || !nzchar(x)) refuse(name, " must be one piece of text.")
}

check_choice <- function(x, choices, name) {
  if (!is.character(x) || length(x) != 1 || !x %in% choices) refuse(name, " must be one of ", quoted(choices), ".")
}
