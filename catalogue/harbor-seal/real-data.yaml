credit: Jeffries et al. (2003), as distributed with the R package MARSS (Holmes, Ward & Scheuerell).

by_hand:
  counts:
    replaces: counts-simulated.csv
    needs: >-
      A row for each year from 1978 to 1999, with the columns `year`, `SJF`, `SJI`, `EBays`, `PSnd` and `HC`: the natural
      log of each site's count, empty where there was none.
    sources: >-
      The data set `harborSealWA` of the R package MARSS (GPL). In R:
      write.csv(MARSS::harborSealWA, "counts.csv", row.names = FALSE)
