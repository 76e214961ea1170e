"""One update of an ensemble: transform, localization, inflation and HOOPE. It knows no model."""
