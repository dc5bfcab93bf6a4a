"""The phases of the pipeline, one in each file. `wtproxy.gateway.pipeline` lists them."""
