"""An analysis in words and figures: its findings as sentences, the methods, and the HTML page."""
