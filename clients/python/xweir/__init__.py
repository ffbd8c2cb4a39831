"""A client of xweir. It streams the items of a query, and gives the rows of SQL to pandas."""

from .answer import Answer, Column, Error, PlanNode, Rows, Summary
from .client import Client

__all__ = ["Answer", "Client", "Column", "Error", "PlanNode", "Rows", "Summary"]
