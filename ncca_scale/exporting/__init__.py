"""Private: a view's chain as an ONNX model, which runs without this package."""
