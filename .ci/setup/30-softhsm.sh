# SoftHSM, with a token for the tests that load the module themselves. Others make their own.
need_packages softhsm2
softhsm_dir=$(mktemp -d /tmp/keyvouch-softhsm.XXXXXX)
stop+=("rm -rf $softhsm_dir")
export SOFTHSM2_CONF=$softhsm_dir/softhsm2.conf KEYVOUCH_TEST_PKCS11=/usr/lib/softhsm/libsofthsm2.so
mkdir "$softhsm_dir/tokens"
echo "directories.tokendir = $softhsm_dir/tokens" >"$SOFTHSM2_CONF"
softhsm2-util --init-token --free --label keyvouch --pin test-user-pin --so-pin test-so-pin >/dev/null
