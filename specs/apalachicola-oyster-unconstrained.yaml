modelspec: 1
name: apalachicola-oyster-unconstrained
title: The Apalachicola oyster fishery, without our priors and with both constants of equation 26 free
extends: apalachicola-oyster.yaml

# As in equation 28, only the anomalies are penalised. The rest are flat on the scale on which the mode is sought.
parameters:
  log_R0: flat()
  log_compensation: flat()  # of its excess over 1
  logit_U0: flat()
  log_q_ratio: flat()       # of its excess over 1
  log_M0: flat()
  log_area: flat()
  $recruitment:
    beverton_holt: {logit_shell_share: flat()}
    power: {logit_power: flat()}

values: {log_R0: 19, log_compensation: 3, logit_U0: -3, log_q_ratio: 0.7, log_M0: -2.3, log_area: 1, logit_power: 1}

rates:
  R0: exp(log_R0)
  compensation: 1 + exp(log_compensation)
  U0: invlogit(logit_U0)
  q_ratio: 1 + exp(log_q_ratio)
  M0: exp(log_M0)
  area_km2: exp(log_area)
  # Equation 26's xi and beta, as shares of the crowding of an unfished reef. The main spec holds both at a half.
  $recruitment:
    beverton_holt:
      shell_share: invlogit(logit_shell_share)
      crowding: substrate * (shell_share + (1 - shell_share) * spawners)
      recruits: potential * spawners / (1 + (compensation - 1) * crowding)
    power:
      settlement_power: invlogit(logit_power)
      recruits: potential * spawners^settlement_power * compensation^(-cover / cover0)

grid:
  factors:
    recruitment: [ricker, beverton_holt, power]

labels:
  log_R0: log of recruits a month on an unfished reef
  log_M0: log of base natural mortality
  log_area: log of productive area (km²)
  recruitment=power: settlement is a power of the spawning stock
