# Writes the files in this folder from invented data. Run it here, with Rscript.
y <- c(1, 1, 1, 2, 2, 10)
sex <- c("m", "f", "m", "f", "m", "f")
site <- c(1, 2, 3, 1, 2, 3)

numbers <- cbind(times = 1:2, units = c(50, 20))
bare <- matrix(c(1L, NA, 3L, 4L), 2)
logical <- matrix(c(TRUE, FALSE, NA, TRUE), 2, dimnames = list(c("a", "b"), c("A", "B")))
text <- cbind(y, sex)
summed <- rbind(numbers, Total = colSums(numbers))
oneway <- table(y)
twoway <- xtabs(~ y + sex)
margins <- addmargins(twoway)
flat <- ftable(twoway)
sites <- xtabs(~ y + site)
named <- c(oneway)
columns <- list(y = y, sex = sex)
frequencies <- as.data.frame(oneway)
haven <- data.frame(y)
haven$age <- structure(c(20, 30, 99, 98, 41, -1), labels = c(Refused = 99), na_values = 99,
  na_range = c(-9, -1), class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
haven$site <- structure(site, labels = c(North = 1, South = 2, West = 3),
  class = c("haven_labelled", "vctrs_vctr", "double"))
save(list = setdiff(ls(), c("sex", "site")), file = "objects.rda")

saveRDS(table(y + 0), "table.rds")
people <- data.frame(y, sex)
twice <- function(x) 2 * x
save(people, numbers, twice, file = "workspace.rda")
saveRDS(table(people$y, people$sex), "untitled.rds")
bytes <- as.raw(1:3)
save(people, bytes, file = "raw.rda")

mixed <- data.frame(count = c(1L, NA), flag = c(TRUE, NA), word = c("Malm\u00f6", NA),
  level = factor(c(NA, "b")), row.names = c("one", "two"))
mixed$m <- cbind(a = 1:2, b = 3:4)
mixed$scaled <- scale(c(1, 3), scale = FALSE)
mixed$inner <- data.frame(p = 5:6, q = 7:8)
mixed$sex <- structure(c(2, 1), labels = c(Female = 1, Male = 2), class = c("haven_labelled", "double"))
mixed$when <- as.POSIXlt(c("2024-01-31", "2024-02-01"), tz = "UTC")
saveRDS(mixed, "columns.rds")
saveRDS(data.frame(town = c("Malm\xf6", "Lund")), "native.rds", compress = FALSE)
