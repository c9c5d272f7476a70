\name{funcreg_maps}
\alias{funcreg_maps}
\alias{funcreg_regions}
\alias{funcreg_write}
\alias{funcreg_report}
\title{Maps, Regions and Reports}
\description{Take the maps from a fit, list their regions, write one to a file, or write the HTML report.}
\usage{
funcreg_maps(fit, kind = "map")
funcreg_regions(fit, map = NULL, ...)
funcreg_write(fit, map, path, image = NULL, overwrite = FALSE)
funcreg_report(x, path, atlas = NULL, overwrite = FALSE)
}
\arguments{
\item{fit}{The result of \code{\link{funcreg}} or \code{\link{funcreg_analyze}}.}
\item{kind}{\code{"map"}, \code{"mask"} or \code{"nobs"}; for a scalar outcome \code{"pattern"}; for a voxelwise fit
  \code{"se"} or \code{"t"}; with a random intercept \code{"variance"}.}
\item{map}{For \code{funcreg_regions}, a map's name if there are several. For \code{funcreg_write}, any array in the
  shape of the fit's maps, such as a test's p-values.}
\item{\dots}{\code{atlas}, \code{threshold} and \code{kind}, as in Python's \code{regions}.}
\item{path}{The file to write. A map's format follows the suffix, such as \file{.nii.gz}.}
\item{image}{The image on which the map lies, if the model has several.}
\item{overwrite}{Whether a file that exists may be replaced.}
\item{x}{A fit, an analysis, or a result of \code{\link{funcreg_test}} and its kin.}
\item{atlas}{Names the regions in the report of a fit.}
}
\value{
\code{funcreg_maps} gives a named list of arrays, with the axes of the images. \code{funcreg_regions} gives a data
frame, whose \code{peak_index} is a matrix that indexes the map. Regions describe a map, and are not tests. The others
invisibly return the paths written.
}
