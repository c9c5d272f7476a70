# One variable of a formula. Python computes those that it knows, and keeps their centres, knots and levels for new
# data. R computes the rest, and sends them as columns.

# The functions that both sides have, by R's package. compat/test_r_package.py holds this to Python's list.
shared_functions <- list(
  base = c("I", "factor", "as.factor", "interaction", "cut", "as.numeric", "as.integer", "scale", "mean", "min", "max",
           "log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "round", "floor", "ceiling",
           "trunc", "sin", "cos", "tan", "ifelse", "pmin", "pmax", "c", "seq"),
  stats = c("C", "relevel", "poly", "median", "sd", "var", "quantile", "contr.treatment", "contr.SAS", "contr.sum"),
  splines = c("bs", "ns"),
  survival = "Surv"
)
operators <- c("(", "+", "-", "*", "/", "^", "%%", "%/%", "%in%", "<", "<=", ">", ">=", "==", "!=", "!", "&", "|", ":")
foreign_arguments <- c("ordered", "ordered_result", "exclude", "dig.lab", "trim", "type", "origin", "coefs", "simple",
                       "length.out", "lex.order", "names")
python_words <- c("and", "or", "not", "in", "True", "False", "None", "np.pi")

text_of <- function(x) {
  paste(deparse(x, width.cutoff = 500L, backtick = TRUE, control = c("keepInteger", "niceNames", "digits17")),
        collapse = " ")
}

backticked <- function(name) {
  ifelse(grepl("^[A-Za-z][A-Za-z0-9._]*$", name) & !name %in% python_words, name, paste0("`", name, "`"))
}

# The name of the function that a call calls, without its package.
head_of <- function(x) {
  if (!is.call(x)) return("")
  head <- x[[1]]
  if (is.call(head) && identical(head[[1]], quote(`::`))) head <- head[[3]]
  if (is.symbol(head)) as.character(head) else ""
}

arguments_of <- function(x) {
  arguments <- as.list(x)[-1]
  arguments[vapply(arguments, function(one) !identical(one, quote(expr = )), NA)]
}

# Unlike all.vars(), it knows that a$b reads only a.
symbols_of <- function(x) {
  if (is.symbol(x)) return(as.character(x))
  if (!is.call(x) || head_of(x) %in% c("img", "function", "::")) return(character())
  parts <- if (head_of(x) %in% c("$", "@")) list(x[[2]]) else arguments_of(x)
  unique(as.character(unlist(lapply(parts, symbols_of))))
}

home_of <- function(name) names(Filter(function(names) name %in% names, shared_functions))

# The usual function of this name, if `env` has no other. Its package need not be attached.
is_shared <- function(x, env) {
  name <- head_of(x)
  home <- if (name %in% operators) "base" else home_of(name)
  if (!length(home)) return(FALSE)
  if (is.call(x[[1]])) return(identical(as.character(x[[1]][[2]]), home))
  found <- get0(name, env, mode = "function")
  is.null(found) || is.primitive(found) && identical(found, get0(name, baseenv())) ||
    identical(environmentName(environment(found)), home)
}

# The expression with its constants filled in, or NULL if Python cannot compute it as R would.
portable <- function(x, columns, env) {
  if (is.symbol(x)) return(portable_symbol(as.character(x), columns, env))
  if (!is.call(x)) return(portable_constant(x))
  name <- head_of(x)
  if (!is_shared(x, env) || any(names(x) %in% foreign_arguments) || length(arguments_of(x)) < length(x) - 1) {
    return(NULL)
  }
  x[[1]] <- as.symbol(name)
  used <- columns[intersect(symbols_of(x), names(columns))]
  uses_codes <- name %in% c("as.numeric", "as.integer") && any(vapply(used, is.factor, NA))
  uses_order <- name %in% c("<", "<=", ">", ">=") && !all(vapply(used, function(v) is.numeric(v) || is.logical(v), NA))
  if (uses_codes || uses_order) return(NULL)
  for (at in seq_along(x)[-1]) {
    is_contrast <- name == "C" && at > 2 && is.symbol(x[[at]]) &&
      sub("^contr[.]", "", as.character(x[[at]])) %in% c("treatment", "SAS", "sum")
    part <- if (is_contrast) x[[at]] else portable(x[[at]], columns, env)
    if (is.null(part)) return(NULL)
    x[[at]] <- part
  }
  x
}

portable_symbol <- function(name, columns, env) {
  if (!name %in% names(columns)) return(portable_constant(get0(name, env)))
  if (is_plain(columns[[name]]) && !grepl("[`\\\\]", name) && !name %in% python_words) as.symbol(name)
}

portable_constant <- function(x) {
  if (!is_plain(x) || is.factor(x) || is.complex(x) || !length(x) || anyNA(x)) return(NULL)
  if (is.character(x) && any(grepl("[^ -~]|[\"\\\\]", x))) return(NULL)
  x <- if (is.numeric(x)) as.numeric(x) else as.vector(x)
  if (length(x) == 1 && is.numeric(x) && x < 0) call("(", x) else x
}

# `env`, with those of the shared functions that `x` calls and the user has not attached.
with_shared <- function(x, env) {
  env <- new.env(parent = env)
  for (name in intersect(all.names(x), unlist(shared_functions))) {
    if (!exists(name, env, mode = "function")) assign(name, getExportedValue(home_of(name), name), env)
  }
  env
}

compute <- function(x, columns, env) {
  tryCatch(eval(x, columns, with_shared(x, env)), error = function(error) {
    refuse("Cannot compute ", text_of(x), ": ", conditionMessage(error), ".")
  })
}

# The value on some rows, of which poly() and its like need those without gaps.
compute_on <- function(x, columns, rows, env) {
  used <- columns[intersect(symbols_of(x), names(columns))]
  suppressWarnings(compute(x, lapply(used, take_rows, rows), env))
}

# Whether each row's value stands without the other rows. If not, new rows would be coded on another scale.
is_rowwise <- function(x, value, columns, env) {
  rows <- seq_len(NROW(value))
  plain <- function(v) if (is.factor(v)) as.character(v) else as.vector(unclass(v))
  agrees <- function(some) {
    again <- tryCatch(compute_on(x, columns, some, env), error = function(error) NULL)
    if (inherits(value, "difftime") && inherits(again, "difftime")) units(again) <- units(value)
    if (is.null(again)) NA else isTRUE(all.equal(plain(again), plain(take_rows(value, some)), tolerance = 1e-10))
  }
  halves <- split(rows, rows > length(rows) / 2)
  singles <- as.list(unique(c(utils::head(which(is.na(value) & is.null(dim(value))), 2),
                              round(seq(1, length(rows), length.out = 12)))))
  verdicts <- vapply(c(halves, singles), agrees, NA)
  any(!is.na(verdicts)) && all(verdicts, na.rm = TRUE)
}

# The user's own functions and constants that an expression names, so that it can be computed in another session.
captured_by <- function(x, columns, env) {
  found <- mget(setdiff(all.names(x), names(columns)), env, ifnotfound = list(NULL), inherits = TRUE)
  is_needed <- function(name) {
    value <- found[[name]]
    !is.null(value) && !identical(value, get0(name, baseenv())) && (is.function(value) || name %in% symbols_of(x))
  }
  found[Filter(is_needed, names(found))]
}

# A computed value as one or more of the table's columns.
as_columns <- function(value, label) {
  value <- as_column(value)
  if (is_plain(value)) return(stats::setNames(list(value), label))
  if (!typeof(value) %in% c("double", "integer", "logical") || length(dim(value)) > 2) {
    refuse(label, " is not a vector, factor or matrix of numbers. If it holds images, write img(", label, ").")
  }
  if (is.null(dim(value))) return(stats::setNames(list(as_numbers(value)), label))
  suffixes <- if (is.null(colnames(value))) seq_len(ncol(value)) else colnames(value)
  values <- matrix(as.numeric(unclass(value)), nrow(value))
  stats::setNames(lapply(seq_len(ncol(value)), function(at) values[, at]), paste0(label, suffixes))
}
