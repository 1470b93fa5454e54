import re


def check_program(text, precision, has_products=True, muon=False):
    assert not re.search(r"[<x]f64>|custom_call @\w*callback", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert any("HIGHEST" in product for product in products) or not has_products
    # An accelerator rounds float32 operands unless it is told not to. Only convolutions and Muon may leave that to it.
    rounded = [product for product in products if "HIGHEST" not in product]
    assert bool(rounded) == (precision == "bfloat16")
    assert muon or [each for each in rounded if "bf16" not in each and "convolution" not in each] == []
