"""The all-routes loading: no route is listed and no draw is stored, so it scales to whole regions."""
