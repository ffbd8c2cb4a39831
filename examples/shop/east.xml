<store>
  <book id="1"><title>Seven</title><author>Joe</author><price>12</price></book>
  <book id="2"><title>Tides</title><author>Jane</author><price>55</price></book>
</store>
