"""The Python interface: it checks options, and hands the work to `workflows` and `report`."""

from modelspec.workflows import notebook


def _notebook_html(result: object) -> str:
    from modelspec.report.notebook import of_workflow_result  # slow to import, and only a notebook asks

    return of_workflow_result(result)


notebook.register(_notebook_html)
