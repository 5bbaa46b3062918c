# Writes the files that test_formats.py reads: Rscript frames.R
frame <- data.frame(
  f = factor(c("b", "a", NA), levels = c("z", "b", "a")),
  flag = c(TRUE, NA, FALSE),
  n = c(1L, NA, 3L),
  town = c("Köln", NA, "Oslo"),
  day = as.Date(c("2020-01-01", NA, "2020-01-03")),
  time = as.POSIXct(c("2020-01-01 10:00", NA, "2020-07-03 10:00"), tz = "Europe/Berlin")
)
other <- frame[1, ]
saveRDS(frame, "frame.rds")
save(frame, other, file = "frames.RData", compress = "xz")

odd <- data.frame(id = c(3, 1, 2), row.names = c(3, 1, 2))
odd$series <- ts(c(30, 10, 20))
odd$scaled <- scale(c(3, 1, 2))
odd$kept <- addNA(factor(c("a", NA, "a")))
odd$wide <- matrix(1:6, 3)
odd$nested <- list(1, 2:3, "a")
odd$note <- c("a", "Total", NA)
saveRDS(odd, "odd.rds")
