"""Streams a chat completion with the openai client, asking the test server for each token only after the last."""

import sys
import urllib.request

from openai import OpenAI

endpoint, server, api_key, prompt = sys.argv[1:]
client = OpenAI(base_url=f"{endpoint}/v1", api_key=api_key, max_retries=0, timeout=60)
for chunk in client.chat.completions.create(model="tiny", messages=[{"role": "user", "content": prompt}], stream=True):
    print(chunk.choices[0].delta.content, end="")
    urllib.request.urlopen(f"{server}/next").close()
