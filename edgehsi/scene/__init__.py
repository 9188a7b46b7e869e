"""Work on whole scenes: preparation, fusion, segmentation, layered recognition and batches."""
