"""Figures from the literature and from the peers, for any test to check against.

States are numbered from 1, as in print. "Colon 929" is the bundled data, and "colon 922" leaves
out the 7 patients whose stay in state 2 lasts half a day. The thesis is Ana Moreira's.
"""

# Thesis, chapter 4: colon 922, P(100, 800) as p11, p12, p13, p22. Either tie rule is within 2e-7.
COLON_922_P_100_800 = {
    "aj": (0.6182574, 0.1657187, 0.2160239, 0.2113512),
    "paj": (0.6176346, 0.1656508, 0.2167146, 0.2114037),
    "kmw": (0.6182574, 0.1720199, 0.2097227, 0.0553164),
    "kmpw": (0.6176346, 0.1721183, 0.2102471, 0.0561828),
}

# Thesis, Table 4.10: colon 922, aj from s = 0, keyed by (from, to).
COLON_922_TIMES = (30, 365, 730, 1825, 2920)
COLON_922_AJ = {
    (1, 2): (0.0054, 0.1649, 0.1758, 0.0805, 0.0291),
    (1, 3): (0.0022, 0.0824, 0.2246, 0.4331, 0.5345),
    (2, 3): (0.0000, 0.6626, 0.8409, 0.9677, 0.9912),
}
# Five significant digits; 1.4932e-04 is cut short rather than rounded.
COLON_922_GREENWOOD = {
    (1, 2): (5.8499e-06, 1.4932e-04, 1.5728e-04, 8.0542e-05, 1.7702e-04),
    (1, 3): (2.3476e-06, 8.2033e-05, 1.8892e-04, 2.6661e-04, 5.2895e-04),
    (2, 3): (0.0000, 8.1231e-03, 1.9208e-03, 9.4962e-05, 2.2719e-05),
}

# Balboa and de Uña-Álvarez (2018), section 4.1: colon 929, lm. {(s, t, from): the row}
COLON_LM = {
    (0, 8, 1): (0.9989236, 0.001076426, 0.0),
    (0, 122, 1): (0.9311087, 0.058127018, 0.01076426),
    (0, 204, 1): (0.8697524, 0.100107643, 0.03013994),
    (0, 279, 1): (0.8073197, 0.136706136, 0.05597417),
    (0, 365, 1): (0.75242196, 0.16361679, 0.08396125),
    (0, 730, 1): (0.5994026, 0.1744163, 0.2261811),
    (365, 730, 1): (0.7966309, 0.1475010, 0.0558681),
    (365, 730, 2): (0.0, 0.3881579, 0.6118421),
}
# Equations 14 to 18 of that paper. Its printed variances of P12 and P13 do not follow them, so
# those two were recomputed independently; the others are as printed.
COLON_LM_VARIANCE = {
    (0, 365, 1): (2.000600e-4, 1.466103e-4, 8.268196e-5),
    (0, 730, 1): (2.580580e-4, 1.546514e-4, 1.882356e-4),
    (365, 730, 1): (2.315611e-4, 1.794249e-4, 7.544975e-5),
    (365, 730, 2): (0.0, 1.539563e-3, 1.539563e-3),
}

# Colon 929, aj: the standard error of P12(365, 730) from etm and from survfit.
COLON_P12_365_730_STD_ERROR = {"plug-in": 0.0114848, "influence": 0.0119301}

# Colon 929, row 1 of P(365, 2600) by gamma. The model is this project's own, so these come from
# an independent implementation and not from print.
COLON_INFORMATIVE_CENSORING = {-1: (0.6049, 0.0644, 0.3308), 1: (0.5780, 0.0450, 0.3770)}

# Colon 929, arm Obs: the Cox test of the Markov property, with Efron's ties.
COLON_OBS_MARKOV_TEST = {"coefficient": -0.00052755, "p_value": 0.06196}

# Colon 929: the direct plug-in bandwidth of age.
COLON_AGE_BANDWIDTH = 2.7726302

# Moreira, de Uña-Álvarez and Meira-Machado (2013), Table 2: the heart data, intercept first.
# The coefficients are those of the log odds of an event; the table's formula has the wrong sign.
HEART_LOGISTIC = {"m0": (4.2605, -0.0093), "m1": (2.1148, -0.0089, -0.0025)}
HEART_LOGISTIC_STD_ERROR = {"m0": (0.8310, 0.0042), "m1": (0.5052, 0.0058, 0.0007)}
HEART_HOSMER_LEMESHOW_P = {"m0": 0.218, "m1": 0.566}

# Thesis, chapter 4: the bladder data, F(x, y) at these points. kmpw has sequential ties.
BLADDER_POINTS = ((13, 10), (29, 36.75))
BLADDER_GAPS = {
    "ckm": (0.16836961, 0.4498655),
    "lin": (0.15100626, 0.4932222),
    "kmw": (0.17192598, 0.4349590),
    "kmpw": (0.16815396, 0.4303138),
}
