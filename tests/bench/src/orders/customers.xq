<customers>{
  for $customer in doc("d/customer")/customer/row
  return <customer id="{$customer/id}" country="{$customer/country}">{
    for $order in doc("d/orders")/orders/row
    where $order/customer_id = $customer/id
    return <order id="{$order/id}">{
      for $line in doc("d/line")/line/row
      where $line/order_id = $order/id
      return <line n="{$line/quantity}">{$line/product/text()}</line>
    }</order>
  }</customer>
}</customers>
