"""Runs Saxon-HE for xweir-bench, over the XML files given as arguments.

Each line of input is a JSON array of a way to run a query, and the query. An empty line runs the last one again.
Each run is answered by a line with its seconds and its size in bytes, and then those bytes.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

from saxonche import PySaxonProcessor, PyXdmValue  # type: ignore[import-not-found]

FEATURE = "http://saxon.sf.net/feature/"
LOAD_EXTERNAL_DTD = "http%3A//apache.org/xml/features/nonvalidating/load-external-dtd"


def load(saxon: Any, files: list[str]) -> Any:
    # With the DTD, Saxon would strip white space. No query reads the attributes that it adds in xweir.
    saxon.set_configuration_property(
        f"{FEATURE}parserFeature?uri={LOAD_EXTERNAL_DTD}", "false"
    )
    documents = PyXdmValue(saxon)
    for file in files:
        documents.add_xdm_item(saxon.parse_xml(xml_file_name=file))
    return documents


def prepare(saxon: Any, documents: Any, way: str, query: str) -> Callable[[], str]:
    """A "function" query evaluates to a function from the documents to a string, which stays compiled."""
    processor = saxon.new_xquery_processor()
    processor.set_parameter("documents", documents)
    processor.set_query_content(query)
    if way == "function":
        function = processor.run_query_to_value().head.get_function_value()
        return lambda: function.call([documents]).head.get_string_value("UTF-8")
    processor.set_property("!indent", "no")
    processor.set_property("!omit-xml-declaration", "yes")
    return lambda: processor.run_query_to_string() or ""


def main() -> None:
    saxon = PySaxonProcessor(license=False)
    documents = load(saxon, sys.argv[1:])
    for line in sys.stdin:
        if line.strip():
            run = prepare(saxon, documents, *json.loads(line))
        start = time.perf_counter()
        answer = run()
        seconds = time.perf_counter() - start
        encoded = answer.encode()
        sys.stdout.buffer.write(f"{seconds} {len(encoded)}\n".encode() + encoded)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
