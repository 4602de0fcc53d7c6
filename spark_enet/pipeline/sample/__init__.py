"""The paper's two steps, a stage a module: pilot, pilot_fit, scoring, drawing and pilot_check."""
