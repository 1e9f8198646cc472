"""Files: finding scans, reading tables and images, naming and writing derivatives."""
