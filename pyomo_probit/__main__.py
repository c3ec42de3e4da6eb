from pyomo_probit.cli import main

raise SystemExit(main())
