# A browser for the console, and other people's judges of our metrics, traces and OpenAPI document.
need_packages chromium chromium-driver prometheus
[ -x "$cache/api-venv/bin/pip" ] || python3 -m venv "$cache/api-venv"
export KEYVOUCH_TEST_TOOLS=$cache/api-venv/bin
"$KEYVOUCH_TEST_TOOLS/pip" install --quiet --disable-pip-version-check --requirement tests/operating/requirements.txt
ln --symbolic --force "$cache"/api-venv/lib/python*/site-packages/rotel/rotel-agent "$KEYVOUCH_TEST_TOOLS"
