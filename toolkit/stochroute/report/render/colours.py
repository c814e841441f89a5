"""The colours of every chart."""

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, GREEN, PINK = "#0072B2", "#009E73", "#CC79A7"
ORANGE, SKY, RED = "#E69F00", "#56B4E9", "#D55E00"
SERIES = (BLUE, GREEN, PINK, ORANGE, SKY, RED)
INK, GREY, ROAD, GRID = "#1F2933", "#66707A", "#CBD0D6", "#ECEEF0"
# From slow to quick, ever lighter, so that it also reads in black and white.
SPEED_SCALE = ("#4A0D18", "#B2321C", "#F08A32", "#FAD77B", "#F2F4EC")
