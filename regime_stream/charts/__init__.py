"""The colours and the chart script that the dashboard, the report and the plots share."""
