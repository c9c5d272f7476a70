# New rows, coded as the training rows were.

new_table <- function(recipe, rows) {
  absent <- setdiff(recipe$needed, names(rows$columns))
  if (length(absent)) refuse("newdata lacks ", quoted(absent), ". Give a column for every covariate.")
  table <- rows$columns
  for (one in recipe$computed) {
    if (is.null(one$rule)) {
      refuse(one$label, " cannot be computed for new rows as it was in the fit, because its value depends on more ",
             "than the row itself. Make it a column of the data, and fit again.")
    }
    columns <- Map(conformed, rows$columns[names(one$columns)], one$columns, names(one$columns))
    value <- as_column(compute(one$rule, columns, list2env(one$captured, parent = globalenv())))
    if (NROW(value) != length(rows$names)) refuse(one$label, " does not give a value for each row of newdata.")
    table[one$names] <- as_columns(conformed(value, one$value, one$label), one$label)
  }
  as_table(table, rows$names)
}

# `like` is the training value without its rows. Codes, units and the order of columns must mean what they meant.
conformed <- function(value, like, name) {
  if (is.factor(like)) {
    new <- setdiff(as.character(value), c(levels(like), NA))
    if (length(new)) refuse(name, " has the new level ", quoted(new), ". The model knows ", quoted(levels(like)), ".")
    return(structure(match(as.character(value), levels(like)), levels = levels(like), class = class(like),
                     contrasts = attr(like, "contrasts")))
  }
  if (is.character(like)) return(as.character(value))
  if (is.logical(value) && all(is.na(value)) && is.null(dim(like))) return(like[rep(NA_integer_, length(value))])
  if (kind_of(value) != kind_of(like)) {
    refuse(name, " was ", kind_of(like), " in the fit, and is ", kind_of(value), " in newdata. Give the same kind.")
  }
  if (inherits(like, "difftime")) units(value) <- units(like)
  if (!is.null(colnames(like)) && !is.null(colnames(value)) && !identical(colnames(value), colnames(like))) {
    refuse(name, " had the columns ", quoted(colnames(like)), " in the fit. Give the same, in that order.")
  }
  value
}

kind_of <- function(x) {
  if (length(dim(x)) == 2) return(paste("a matrix of", ncol(x), "columns"))
  if (is.numeric(x)) "numeric" else class(x)[1]
}
