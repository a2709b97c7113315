"""The figures of a report. Each kind looks at a model's axes and engine, and offers the plots that suit it.

To add one, write a function from a `ReportContext` to its `Plot`s, and enter it in `gallery.KINDS`.
"""
