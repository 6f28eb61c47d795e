# A real proxy that ends TLS. Each test starts its own on loopback.
need_packages nginx-light
