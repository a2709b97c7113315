credit: >-
  D. Kimbro, J. W. White and E. Grosholz (2018, Oikos, doi:10.1111/oik.05892), from the GitHub repository
  jwilsonwhite/IPM_statespace; also on Dryad, doi:10.5061/dryad.7jf0vp5.
licence: The repository states none. Ask the authors before you pass these data on.

files:
  sizes:
    url: https://raw.githubusercontent.com/jwilsonwhite/IPM_statespace/bd986259a58196a8da60e77ad9bb904a518ba74a/Kimbro_etal_Oikos/Actual_Size_Data.csv
    sha256: a8dbf714bc6d0d571c4a02839c2cbbf30ca82f74749f3b1022902702801c2511
  growth:
    url: https://raw.githubusercontent.com/jwilsonwhite/IPM_statespace/bd986259a58196a8da60e77ad9bb904a518ba74a/Kimbro_etal_Oikos/Tomales_site_growth_24Jan2018.csv
    sha256: 288ddacaea22a545fa29bd076bf89a627906b2feeec28474da8cb24f121ed26d
    columns: [site, year, month, site_number, age.months, avg.size, std.size]  # two of its own are named `site`

tables:
  survey:  # a row for each oyster, and one with no length for each empty quadrat
    replaces: survey-simulated.csv
    from: sizes
    columns:
      year: Year
      site: Site
      transect: Transect
      rock: Rock
      face: Rock face
      length_mm: Oyster length
  effort:  # a quadrat is one face of one rock
    replaces: effort-stand-in.csv
    from: sizes
    columns:
      site: Site
      year: Year
    count_distinct:
      quadrats: [Transect, Rock, Rock face]
  growth:
    replaces: growth-simulated.csv
    from: growth
    columns:
      site: {from: site, as: upper}
      year: year
      month: month
      age_months: age.months
      mean_cm: avg.size
      sd_cm: std.size
