# A real model to seal.
export KEYVOUCH_TEST_MODEL=$cache/all-MiniLM-L6-v2
HF_HUB_DISABLE_TELEMETRY=1 HF_HUB_DISABLE_PROGRESS_BARS=1 "$KEYVOUCH_PYTHON" - <<'PYTHON'
import os
from huggingface_hub import snapshot_download

files = ["*.json", "model.safetensors", "vocab.txt"]
snapshot_download("sentence-transformers/all-MiniLM-L6-v2", local_dir=os.environ["KEYVOUCH_TEST_MODEL"], allow_patterns=files)
PYTHON
