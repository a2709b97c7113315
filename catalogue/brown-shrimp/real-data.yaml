credit: The National Marine Fisheries Service, as used by Piper (2017, MSc thesis, Texas A&M University).

by_hand:
  survey:
    replaces: survey-simulated.csv
    needs: >-
      A row for each month from March 1982 to December 1992 and each of the thesis's six length classes, with the
      columns `year`, `month` (1 to 12), `stage` (1 to 6, smallest first) and `per_ha` (juvenile brown shrimp per hectare,
      over marsh edge and bare bottom together). Leave out what was not sampled; zeros count as missing.
    sources: >-
      The National Marine Fisheries Service's drop samples in Carancahua Cove, Galveston Bay, which are not public.
      Section 2.1 of the thesis describes them, and cites Rozas et al. (2007) for the areas of the two habitats.
