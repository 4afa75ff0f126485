"""Archives, workbooks and other containers, each opened as streams of CSV."""
