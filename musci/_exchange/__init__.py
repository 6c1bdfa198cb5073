"""An analysis between sites that pass files and never rows."""
