<store>
  <book id="3"><title>Harbours</title><author>Ann</author><price>8</price></book>
  <book id="4"><title>Salt</title><author>Tom</author><price>70</price></book>
</store>
