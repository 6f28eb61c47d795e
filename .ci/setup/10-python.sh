# Independent implementations to check ours against.
[ -x "$cache/venv/bin/pip" ] || python3 -m venv "$cache/venv"
export KEYVOUCH_PYTHON=$cache/venv/bin/python
"$KEYVOUCH_PYTHON" -m pip install --quiet --requirement tests/interop/requirements.txt
"$KEYVOUCH_PYTHON" -m pip install --quiet huggingface_hub==2.8.0 mypy==2.5.0
