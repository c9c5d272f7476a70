# The user's data and images, as columns and sources.

# The columns that have a value for each row, the row names, and where the formula's other names are found.
as_rows <- function(data, symbols, env, what = "data") {
  if (!is.null(data) && !is.list(data)) {
    refuse(what, " must be a data frame or a list. Read a file first, as with read.delim().")
  }
  columns <- as.list(data)
  if (is.data.frame(data)) {
    if (!nrow(data)) refuse(what, " has no rows.")
    names <- row.names(data)
  } else {
    check_named(columns, what)
    found <- lapply(symbols, function(name) if (name %in% names(columns)) columns[[name]] else get0(name, env))
    names <- as.character(seq_len(max(0, vapply(Filter(Negate(is.null), found), NROW, 1))))
    is_column <- vapply(columns, NROW, 1) == length(names) | !length(names)
    env <- list2env(columns[!is_column], parent = env)
    columns <- columns[is_column]
    if (!length(names) && length(columns)) {
      vectors <- Filter(is_plain, columns)
      names <- as.character(seq_len(max(0, lengths(vectors))))
      columns <- columns[vapply(columns, NROW, 1) == length(names) | !length(names)]
    }
  }
  list(columns = lapply(columns, as_column), names = names, env = env)
}

# Without I(), and without the matrix of one column that scale() leaves.
as_column <- function(x) {
  if (inherits(x, "AsIs")) class(x) <- setdiff(oldClass(x), "AsIs")
  if (inherits(x, "POSIXlt")) return(as.POSIXct(x))
  is_vector <- is.atomic(x) && !is.object(x) && !is.null(dim(x)) && length(x) == NROW(x)
  if (is_vector) as.vector(x) else x
}

# Whether Python reads it as R does.
is_plain <- function(x) is.factor(x) || (is.atomic(x) && !is.null(x) && !is.object(x) && is.null(dim(x)))

take_rows <- function(x, rows) if (length(dim(x)) == 2) x[rows, , drop = FALSE] else x[rows]

# The table that Python gets. Columns outside the formula serve path patterns, groups and blocks.
as_table <- function(columns, row_names) {
  if (!length(row_names)) return(NULL)
  is_sent <- vapply(columns, function(x) is.atomic(x) && is.null(dim(x)) && !is.raw(x) && !is.complex(x), NA)
  structure(columns[is_sent], class = "data.frame", row.names = row_names)
}

# A source for each image that is given, or is an array in the data or in `env`. A column of paths stays in the table.
as_images <- function(images, names, rows, env = emptyenv()) {
  meshes <- setdiff(c("left", "right", "lh", "rh"), names)
  is_by_name <- !is.null(names(images)) && !is.object(images) && !all(names(images) %in% meshes) &&
    (any(names(images) %in% names) || (is.list(images) && length(images) <= length(names)))
  if (is_by_name) {
    images <- as.list(images)
  } else if (!is.null(images)) {
    if (length(names) > 1) refuse("The formula has the images ", quoted(names), ". Give images as a list by name.")
    images <- stats::setNames(list(images), names)
  }
  if (length(images) && !all(names %in% c(names(images), names(rows$columns))) && !any(names(images) %in% names)) {
    refuse("images names ", quoted(names(images)), ", and the formula has ", quoted(names), ". Use the same names.")
  }
  for (name in setdiff(names, names(images))) {
    source <- if (name %in% names(rows$columns)) rows$columns[[name]] else get0(name, env)
    is_in_table <- name %in% names(rows$columns) && is_plain(source)
    if (!is.null(source) && !is.function(source) && !is_in_table) images[name] <- list(source)
  }
  images <- images[intersect(names, names(images))]
  if (length(images)) Map(as_source, images, names(images), list(rows$names))
}

as_source <- function(source, name, row_names) {
  if (inherits(source, "funcreg_object")) return(source)
  if (is.data.frame(source)) source <- as.matrix(source)
  if (is.factor(source)) return(as.character(source))
  if (length(source) && all(names(source) %in% c("left", "right", "lh", "rh")) && !is.null(names(source))) {
    return(lapply(as.list(source), as_source, name, row_names))
  }
  labels <- if (is.null(dim(source))) names(source) else rownames(source)
  if (length(labels) == length(row_names) && setequal(labels, row_names) && any(labels != row_names)) {
    refuse("The images of ", quoted(name), " have the table's row names in another order. Rows go by position: ",
           "put both in one order.")
  }
  check_axes(dim(source), length(row_names), name)
  if (length(dim(source)) > 1 && is.character(source)) {
    refuse("The array of ", quoted(name), " holds text. Give numbers, or a vector of paths.")
  }
  if (is.list(source)) unname(unclass(source)) else source
}

# R's imaging packages put subjects last.
check_axes <- function(shape, rows, name) {
  if (length(shape) < 2 || rows < 2 || shape[length(shape)] != rows) return()
  facts <- paste0("The array of ", quoted(name), " is ", paste(shape, collapse = " x "), ", and the table has ", rows,
                  " rows. ")
  remedy <- sprintf("use aperm(x, c(%s)).", paste(c(length(shape), seq_len(length(shape) - 1)), collapse = ", "))
  if (shape[1] != rows) refuse(facts, "Subjects come first: ", remedy)
  inform(paste0(facts, "Its first axis is taken as the subjects. If they come last, ", remedy))
}

# The arguments that go to Python unread, in its words where R's differ.
as_options <- function(options) {
  check_named(options, "...")
  check_folds(options[["cv"]])
  for (name in intersect(names(options), c("mask", "resolution", "geometry", "contrast", "atlas"))) {
    value <- options[[name]]
    is_by_name <- is.character(value) || name %in% c("resolution", "contrast")
    if (is.atomic(value) && !is.null(names(value)) && is_by_name) options[[name]] <- as.list(value)
  }
  for (name in intersect(names(options), c("term", "unpenalized"))) {
    if (is.character(options[[name]])) options[[name]][options[[name]] == "(Intercept)"] <- "Intercept"
  }
  options
}

# As glm() does with weights. A column goes by its name, which the summary then gives.
row_argument <- function(expression, rows, env, name) {
  if (is.symbol(expression) && as.character(expression) %in% names(rows$columns)) return(as.character(expression))
  tryCatch(eval(expression, rows$columns, env), error = function(error) {
    refuse("Cannot compute ", name, ": ", conditionMessage(error), ".")
  })
}
