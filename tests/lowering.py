import re


def check_program(text, precision, has_products=True):
    assert not re.search(r"[<x]f64>|custom_call @\w*callback", text)
    # An accelerator rounds float32 operands unless it is told not to.
    exact = ["HIGHEST" in product for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)]
    assert any(exact) or not has_products
    assert all(exact) == (precision == "float32")
