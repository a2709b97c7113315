credit: >-
  Florida Fish and Wildlife Conservation Commission, Commercial Landings Summary of 11 September 2023, as kept in the
  GitHub repository LCRoysterproject/oys_fl_landings_shiny_app.
licence: The repository states none. Ask its authors before you pass these data on.

files:
  landings:
    url: https://raw.githubusercontent.com/LCRoysterproject/oys_fl_landings_shiny_app/3852fce377eaa863d6490488d8896cda8ed1febd/oys_fl_landings_shiny_app/data/ReportCreatorResults-County.csv
    sha256: 74f2d19d3f9c12a90717ea4b5d34c6ae6c39231a3a17e2f1ab83797138e57820
    header: 10

tables:
  fishery:  # 2023 is incomplete; the specs end in 2012
    replaces: fishery-stand-in.csv
    from: landings
    keep: {County Landed: FRANKLIN}
    columns:
      year: Year
      trips: Trips
      pounds: Pounds

by_hand:
  legal-lengths:
    replaces: legal-lengths-simulated.csv
    needs: >-
      Only for apalachicola-oyster-growth-types, a row for each period and 5 mm class from 75 to 110 mm, with the
      columns `period` (1990-1994, 1995-1999, 2000-2004, 2005-2009 or 2010-2012), `legal` (the class's midpoint in mm)
      and `count` (the oysters measured in it).
    sources: >-
      The reef surveys of the Florida Department of Agriculture and Consumer Services. Pine et al. (2015) show them
      only as Figures A2.4 and A2.5.
