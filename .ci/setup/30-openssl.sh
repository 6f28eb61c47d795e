# The other side of the tests of key pairs.
need_packages openssl
