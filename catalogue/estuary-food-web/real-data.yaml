credit: >-
  The Interagency Ecological Program: the California Department of Fish and Wildlife, the California Department of Water
  Resources, and the US Fish and Wildlife Service.

by_hand:
  annual:
    replaces: annual-simulated.csv
    needs: >-
      A row for each `year` from 1967 to 2007, of the untransformed means of Table 1 in Mac Nally et al. (2010), empty where
      missing. The responses, each with its standard error in `NAME_se`: `delta_smelt`, `longfin_smelt`, `striped_bass`,
      `threadfin_shad`, `calanoid_spring`, `calanoid_summer` and `mysids`. The covariates with one: `anchovy`,
      `other_zoop_spring`, `chla_spring_fresh`, `chla_spring_lsz`, `chla_summer_lsz`, `limnoithona`, `silverside`,
      `largemouth_bass`, `secchi` and `temp_summer`. Those without: `corbula` (1 from 1987), `x2_spring`, `x2_autumn`,
      `exports_winter`, `exports_spring` and `spawning_window`. docs/systems/estuary-food-web.md defines each.
    sources: >-
      We have not found the authors' file. It can be rebuilt from the surveys in these GitHub repositories:
      sbashevkin/LTMRdata (fishes, Secchi depth); InteragencyEcologicalProgram/zooper (zooplankton, chlorophyll);
      InteragencyEcologicalProgram/Status-and-Trends (mysids, anchovy, silversides, bass);
      InteragencyEcologicalProgram/discretewq (chlorophyll, temperature); and, for X2 and exports,
      bmahardja/flow-fish-relationship and InteragencyEcologicalProgram/WQ-LT-Publication.
  further:
    replaces: further-simulated.csv
    needs: >-
      Only for estuary-food-web-further, a row for each `year`, with the covariates of the paper's Appendix B:
      `conductivity_autumn` (September to December); `copepods_july` and `copepods_august` (Eurytemora and
      Pseudodiaptomus); `zooplankton_july` and `zooplankton_august` (biomass); `ammonia_mean` and `ammonia_max` (at Hood,
      September to December); and `ammonia_load`.
    sources: Unpublished reports by D. Fullerton, B. F. J. Manly and W. J. Miller, which Appendix B cites.
