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
