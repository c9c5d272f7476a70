# R's values in the form that the Python package reads, and its replies back.

funcreg_object <- function(.name, ...) {
  check_text(.name, "The object's name")
  arguments <- list(...)
  check_named(arguments, paste0("funcreg_object(\"", .name, "\", ...)"))
  if (.name == "CV") check_folds(arguments[["folds"]])
  structure(list(name = .name, arguments = arguments), class = "funcreg_object")
}

check_named <- function(x, what) {
  if (length(x) && (is.null(names(x)) || !all(nzchar(names(x))) || anyDuplicated(names(x)))) {
    refuse("Give every item of ", what, " a name of its own.")
  }
}

# Python would take positions to count from 0.
check_folds <- function(folds) {
  if (is.list(folds) && !inherits(folds, "funcreg_object")) {
    refuse("Folds cannot be a list of rows. Give a number of folds, or a fold label for each row.")
  }
}

# A list that is a dict in Python even when it is empty.
dict <- function(x) structure(as.list(x), class = "funcreg_dict")

encode <- function(x) {
  if (is.null(x)) return(list(kind = "null"))
  if (inherits(x, "funcreg_object")) return(c(encode_list(x$arguments, "object"), list(name = x$name)))
  if (is.data.frame(x)) {
    columns <- lapply(unname(as.list(x)), function(column) list(kind = "array", value = bare(column)))
    return(list(kind = "table", value = columns, names = enc2utf8(names(x)), rows = enc2utf8(row.names(x))))
  }
  if (is.list(x)) {
    if (is.null(names(x)) && !inherits(x, "funcreg_dict")) return(encode_list(x, "list"))
    check_named(x, "a list with names")
    return(encode_list(x, "dict"))
  }
  x <- bare(x)
  if (is.factor(x) && length(x) == 1) x <- as.character(x)
  kind <- if (length(x) == 1 && is.null(dim(x))) "scalar" else if (is.character(x)) "texts" else "array"
  list(kind = kind, value = x)
}

encode_list <- function(x, kind) {
  list(kind = kind, value = lapply(unname(unclass(x)), encode), names = enc2utf8(as.character(names(x))))
}

# A vector, array or factor, without other attributes.
bare <- function(x) {
  if (is.factor(x)) {
    levels <- enc2utf8(levels(x))
    levels[is.na(levels)] <- "NA" # addNA() makes it a level
    return(structure(as.integer(x), levels = levels, class = c(if (is.ordered(x)) "ordered", "factor")))
  }
  if (inherits(x, c("nifti", "niftiImage", "anlz"))) {
    refuse("A NIfTI object would lose its orientation on the way. Give the path of its file.")
  }
  if (!typeof(x) %in% c("logical", "integer", "double", "character")) {
    refuse("An object of class ", quoted(class(x)[1]), " cannot be used. Give a vector, array, factor or list.")
  }
  if (inherits(x, "AsIs")) class(x) <- setdiff(oldClass(x), "AsIs")
  if (is.character(x)) return(enc2utf8(as.character(x)))
  shape <- dim(x)
  if (is.object(x) && is.null(shape)) return(if (is.numeric(x)) as_numbers(x) else as.character(x))
  if (!all(names(attributes(x)) == "dim")) attributes(x) <- list(dim = shape)
  x
}

# A class may have codes for missing values, which is.na() knows.
as_numbers <- function(x) replace(as.numeric(x), is.na(x), NA)

decode <- function(x) {
  if (is.double(x)) return(replace(x, is.nan(x), NA))
  if (!is.list(x)) return(x)
  if (x$kind == "named") return(stats::setNames(decode(x$value), x$names))
  items <- stats::setNames(lapply(x$value, decode), x$names)
  if (x$kind == "list") items else structure(items, class = "data.frame", row.names = make.unique(x$rows))
}
