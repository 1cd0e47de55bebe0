"""Opening, analysing and exporting. Nothing here touches Qt, so all of it may run on any thread."""
