"""mitmproxy's proxy core, embedded with no addon but the pipeline.

mitmproxy is built to show traffic, not to police it. Where that matters its protocol layers are subclassed
here, and each override says what it corrects.
"""
