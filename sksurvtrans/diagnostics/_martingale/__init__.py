"""The tests of Marzec and Marzec (1997), by weighted sums of martingale residuals."""
