"""From tables to a study: sheets, design, second omic and guesses."""
