# An unmodified SDK to stream through the attested channel, and another COSE library to read its receipts.
"$KEYVOUCH_PYTHON" -m pip install --quiet --requirement tests/channel/requirements.txt
