"""The public function `explain`: which constraints make a problem infeasible."""
