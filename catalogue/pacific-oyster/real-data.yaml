credit: >-
  Moore, Lipcius, Puckett & Schreiber (2016, doi:10.1002/eap.1374), from the GitHub repository moorejlayne/IPM-Research.
  D. Stick and C. Langdon collected the census. The egg counts are after Kang et al. (2003) and Ren et al. (2003), and
  the sex ratios after Buroker (1983).
licence: GPL-3.

files:
  census:
    url: https://raw.githubusercontent.com/moorejlayne/IPM-Research/d41e438d67ea6382f54780639ff33b305020fc0b/IPM-Base/data/growthsurvivalData.csv
    sha256: 84b3a12e933dbdf6b01fdb924f93c0277c62032ad876dcf229aba46d6afc014a
    dates: mdy
  fecundity:
    url: https://raw.githubusercontent.com/moorejlayne/IPM-Research/d41e438d67ea6382f54780639ff33b305020fc0b/IPM-Base/data/fecundityData.csv
    sha256: dc61a8a389507471820e7c405965769061ae682f240aee464a44db846bfd3a0a
  sex_ratios:
    url: https://raw.githubusercontent.com/moorejlayne/IPM-Research/d41e438d67ea6382f54780639ff33b305020fc0b/IPM-Base/data/sexRatiosWA.csv
    sha256: 0601a64142e62242b0f4dca6677d4e9e901489a87493b6fedc95431974dfb8f0

tables:
  census:
    replaces: census-simulated.csv
    from: census
    columns:
      start_date: {from: startDate, as: date}
      age: {from: timeStep, plus: 1}
      size_mm: size
      size_next_mm: sizeNext
      survived: surv
  fecundity:
    replaces: fecundity-simulated.csv
    from: fecundity
    columns:
      size_mm: size.fec
      eggs: {from: num.eggs, times: 1e6}
  sex-ratio:  # four samples of each size class, whose length is given in cm
    replaces: sex-ratio-simulated.csv
    from: sex_ratios
    columns:
      size_mm: {from: shellLength, times: 10}
      share_female: [propF1, propF2, propF3, propF4]
