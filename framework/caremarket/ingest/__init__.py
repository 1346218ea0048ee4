"""From the user's tables to checked, linked data: roles, ids, coordinates, periods and the sample."""
